# Li, Zhou, Thelen, Howey and Hu 2024. Unless chosen here: rated 0.25 Ah, end of life at 0.2 Ah.
name: isu_ilcc
