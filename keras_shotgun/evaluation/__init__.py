"""What a trained solution answers: predictions, error tables and corrected estimates."""
