"""All code that measures time or memory is here."""
