"""Redis's protocol, and the text inside it: numbers, quoted words, glob patterns and INFO."""
