"""The scripts behind `cqtraj figures`. Each stands alone, and uses only the public interface."""
