"""The three nouns (Cube, Samples, Maps), what they carry (Grid, Calendar, Legend), and errors."""
