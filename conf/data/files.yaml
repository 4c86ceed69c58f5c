# Your own files: data.path is a path, a folder, a glob or a list of them; or a database, with data.query.
name: files
