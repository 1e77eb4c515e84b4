"""Treatment planning studies for electromagnetic hyperthermia."""
