"""The methods, each for one structure of H. They propose points, and the driver judges them."""
