"""What is read from users' files, and what is stored for them."""
