"""What a user touches: labelled data in, labelled results out."""
