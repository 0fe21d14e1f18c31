"""What a model says of a row's response, given the row's linear predictors."""
