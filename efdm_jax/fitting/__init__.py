"""What is estimated from the training sets once, before training."""
