"""A latent field for any likelihood: a linear map of standard normals, and its predictions."""
