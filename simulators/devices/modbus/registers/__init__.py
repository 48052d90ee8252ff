"""The register maps that the simulated devices show.

They are written from the devices' documents and never from the drivers' profiles, so that a mistake
in one shows up against the other.
"""
