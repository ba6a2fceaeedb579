"""What a run writes: its summary, its pictures, the values along lines, and the page that holds them all."""
