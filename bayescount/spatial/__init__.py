"""Where the rows are: adjacency, coordinates, Moran's I and geographically weighted regression."""
