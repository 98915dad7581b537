"""What every other package needs: errors, stop reasons, argument checks, progress and files."""
