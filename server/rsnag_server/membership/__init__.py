"""Who is connected, and bringing a worker that returns up to date."""
