"""What the data do between the points where they are sampled. docs/theory/enclosures.md explains the method.

UFL data are translated into a *program*, a list of scalar steps whose results are its *outputs*. It is run on *pieces*,
which are simplices within a cell or a facet: at points, or on ranges, which gives an *enclosure* of all its values.

A *switch* is a step that chooses between branches, such as a comparison. Its *level* is the quantity whose sign makes
the choice. A switch is *undecided* on a piece if its level may change sign there, and *tied* if its level is zero on
the whole piece. The *probe* of a piece of a facet is a point just inside the cell, which gives the limit from there.
"""
