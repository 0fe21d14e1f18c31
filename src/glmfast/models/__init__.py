"""The models that users call, a file to each."""
