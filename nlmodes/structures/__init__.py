"""Second-order models, M x'' + C x' + K x + g(x, v) = B u."""
