"""The methods of `identify`. Each is a `Method`, which asks for banks and knows nothing of how they are run."""
