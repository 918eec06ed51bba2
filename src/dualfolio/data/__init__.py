"""Price files in, markets out."""
