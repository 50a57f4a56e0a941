"""What an adaptive integrator cannot see for itself: the switches in a rate, and its pulses in time."""
