"""The Python interface: each function joins the layers for one job."""
