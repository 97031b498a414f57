"""Addresses and logins of SFTP servers and S3 buckets. Inputs and deliveries share them."""
