"""What a solve hands back to act with, and what acting gives."""
