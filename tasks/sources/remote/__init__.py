"""Addresses and logins of SFTP servers and S3 buckets. Inputs and deliveries share them."""

import warnings

warnings.filterwarnings("ignore", module="asyncssh")  # its import names algorithms that are deprecated
