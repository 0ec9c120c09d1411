"""Batch jobs: what is to be done, who does it, and where results go so that none is lost or done twice.

Only a worker imports torch, so a job that hands its work out starts at once.
"""
