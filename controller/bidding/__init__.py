"""Day-ahead offers and flexibility estimates."""
