"""SFT databases, text formats and noise estimates."""
