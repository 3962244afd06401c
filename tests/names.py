"""Names that file formats find hard."""

AWKWARD = [
    *("report rate", "report", " padded ", "tab\tand\nnewline", "nul\0", "", "lone \ud800"),
    *("deaths/cases", "deaths_cases", "deaths", "/rooted", "back\\slash", "../outside", ".", "..", "a.b"),
    *("beta[0]", 'a "quote": *?', "β", "é", "e\u0301", "死亡", "R0", "r0", "long" * 80),
    *("chain", "chain_", "draw", "group", "point", "value", "date", "coordinates", "vector_dim_0", "_draw"),
    *("stat:energy", "diverging", ".zattrs", "zarr.json", "_nc4_non_coord_x", "_FillValue", "__values__"),
]
