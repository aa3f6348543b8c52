"""What all three model families share: parts, methods, results and errors."""
