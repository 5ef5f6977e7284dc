"""Scene preparation: from raw scenes to yearly mosaics (LAPAN 2014, section 6).

Start at `pipeline`. `inputs` describes the scenes, `corrections` has the numerics, and `passes`
applies those to whole scenes, block by block.
"""
