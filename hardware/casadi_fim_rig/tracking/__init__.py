"""From a depth frame to the cart position and the angles of both links."""
