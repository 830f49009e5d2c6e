"""Does joining help my site? Training alone, together in several ways and on pooled rows, judged at each site."""
