"""What a match costs: delay functions, metrics, and their embeddings into trees."""
