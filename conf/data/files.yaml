# Your own files: data.path is a path, a folder, a glob or a list of them.
name: files
