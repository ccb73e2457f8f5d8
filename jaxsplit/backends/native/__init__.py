"""The scalar form as vector machine code for a CPU, through LLVM."""
