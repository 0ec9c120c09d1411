"""ARPA n-gram files, of any order, plain or gzipped."""
