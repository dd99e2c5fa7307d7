"""From paths to bytes: finding, opening, unpacking and hashing files."""
