"""Methods that train a network: many dimensions, and usually noise."""
