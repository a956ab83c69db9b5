# Filled from problem_file.
{}
