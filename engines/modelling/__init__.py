"""What a model's author writes against."""
