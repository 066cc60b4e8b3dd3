"""Everything that measures time or memory."""
