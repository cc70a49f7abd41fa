"""The link model beside Sionna's NR LDPC chain. Both programs need `pip install '.[sionna]'`."""
