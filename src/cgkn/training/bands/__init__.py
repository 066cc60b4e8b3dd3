"""A trained model's uncertainty."""
