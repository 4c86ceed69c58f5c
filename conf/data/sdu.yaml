# Wang, Gao and Tian 2025. Unless chosen here: rated 2.4 Ah, end of life at 1.44 Ah.
name: sdu
