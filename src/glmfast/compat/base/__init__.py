"""What the models and their results share. Its names are private."""
