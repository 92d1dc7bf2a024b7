"""From one sinogram to one image."""
