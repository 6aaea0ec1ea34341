"""`python -m equiclust`."""

from equiclust.cli import main

if __name__ == "__main__":
    main()
