"""The clients that ask for VMIs."""
