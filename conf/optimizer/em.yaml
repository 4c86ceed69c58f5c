name: em
steps: null
