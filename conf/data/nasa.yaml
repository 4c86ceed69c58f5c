# Saha and Goebel 2007, NASA Ames. Unless chosen here: rated 2.0 Ah, end of life at 1.4 Ah.
name: nasa
