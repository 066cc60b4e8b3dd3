"""Files of earlier formats are migrated here as they are loaded. No other code knows of them."""
