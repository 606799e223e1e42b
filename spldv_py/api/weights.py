"""Read weights from a file or a table, and join separate networks."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from scipy.sparse import csr_matrix

from spldv_py.errors import InputError, InputWarning, warn
from spldv_py.inputs.options import check_choice, check_flag, checked_keywords
from spldv_py.inputs.weights.forms import as_pandas, read_file
from spldv_py.inputs.weights.links import from_nominations
from spldv_py.inputs.weights.scaling import STYLES, as_libpysal, as_weights, with_metadata
from spldv_py.inputs.weights.stacking import stacked


@checked_keywords
def read_weights(path: Any, *, style: str | None = None, nominations: bool = False) -> Any:
    r"""Read spatial weights from a file or a table.

    Parameters
    ----------
    path : str, path or table
        A frame, or a file whose ending gives the format: GAL, GWT, a matrix or an edge list in
        text or Excel (needs the ``excel`` extra), Stata's text export, an INLA graph, R's ``.rds``
        or ``.RData`` (needs the ``r`` extra), SWM, DBF, MAT or MTX.
    style : {None, "W", "B", "raw", "equal", "C", "U", "S", "minmax", "spectral"}
        Row-standardise, make binary, keep the values, give each neighbour an equal share, or
        scale as spdep or Stata does. By default, lists of neighbours (GAL, ``nb``, nominations)
        are row-standardised and other values are kept.
    nominations : bool
        Whether the first column holds each person's id, and every other cell someone whom they
        named. Blanks are skipped. Names of oneself, of someone already named and of people outside
        the table are dropped, and one warning counts them.

    Returns
    -------
    libpysal.weights.W
        With the file's ids, in the file's order. They are integers unless that would lose a
        spelling such as ``01001``. It remembers the column of ids that the file's header names.

    Raises
    ------
    InputError
        If the file is faulty, with the line where there is one.
    MissingExtraError
        If the format needs a package that is not installed.

    See Also
    --------
    sbinary_gmm : Takes a path as ``listw``, as every estimator does.

    Notes
    -----
    Text may be in Unicode or Windows-1252, with any line ending and blank lines. A GAL or GWT
    header is ``n`` or ``0 n name id``, and may start with 1. A wrong count, an unknown or repeated
    neighbour, and too many or too few records are errors.

    A square table is read by these rules:

    - The separator may be a comma, semicolon, tab, bar or spaces. Numbers may have a decimal comma,
      and marks between thousands.
    - The header and the first column of ids are optional. Columns are matched to rows by label. A
      prefix with a count, such as R's ``V1``, ``V2`` or Stata's ``m1``, ``m2``, only numbers the
      rows, unless the data holds those names as ids.
    - Titles, footnotes and a last row or column of totals are left out.
    - Blank cells are zeros, and a fit's summary counts them. One filled triangle is mirrored. An
      error cell such as ``#N/A`` is refused.
    - A table that can be read in two ways is an error that names both: a first row of numbers that
      may be ids or distances, say, or nothing but numbers like ``1,250``.

    A GWT file or an edge list is read by these:

    - The ends are the columns named like ``from`` and ``to``, ``source`` and ``target``, ``sender``
      and ``receiver``, or ``ccode1`` and ``ccode2``, in either order. Otherwise they are the first
      two.
    - Under ``style="equal"``, a distance of zero is a link too.
    - A fit's summary names the columns if the direction matters. An edge list with no link in both
      directions gives a warning.
    - Numbered units count from 1 unless a link names unit 0. If neither 0 nor n is named, matching
      by position gives a warning.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "street.gal")
    ...     _ = path.write_text("3\na 1\nb\nb 2\na c\nc 1\nb\n")
    ...     listw = read_weights(path)
    >>> listw["b"]
    {'a': 0.5, 'c': 0.5}
    """
    is_file = isinstance(path, str | os.PathLike)
    if (source := path if is_file else as_pandas(path)) is None:
        raise InputError(
            f"path is of type {type(path).__name__}. Give the name of a file, or a frame."
        )
    if check_flag("nominations", nominations):
        source = read_file(path, nominations=True) if is_file else from_nominations(source)
    weights = as_weights(source, style)
    weights.check_numbering()
    if weights.caution and weights.metadata.caution:  # of the scaling alone, the fit will warn
        warn(weights.caution, InputWarning)
    return as_libpysal(weights)


@checked_keywords
def stack_weights(
    networks: Mapping[Hashable, Any] | Sequence[Any], *, style: str | None = None
) -> Any:
    """Join separate networks, such as one for each school, into one set of weights.

    Parameters
    ----------
    networks : mapping or list
        Each network's key and its weights, in any form that ``listw`` takes. A list's keys are
        0, 1 and so on, and so are the ids of a network that has none.
    style : {None, "W", "B", "raw", "equal", "C", "U", "S", "minmax", "spectral"}
        As in `read_weights`. The last five scale the whole, not each network.

    Returns
    -------
    libpysal.weights.WSP
        Block diagonal, with the ids ``(key, id)``. A fit matches rows to them with
        ``unit=["school", "pupil"]``. Its ``to_W()`` gives a libpysal ``W``.

    Raises
    ------
    InputError
        If a network is faulty, with its key.

    See Also
    --------
    read_weights : Reads one network from a table of nominations.

    Examples
    --------
    >>> pair = [[0, 1], [1, 0]]
    >>> stack_weights({"north": pair, "south": pair}).id_order
    [('north', 0), ('north', 1), ('south', 0), ('south', 1)]
    """
    from libpysal.weights import WSP  # it takes seconds to import

    if not isinstance(networks, Mapping | list | tuple) or not networks:
        raise InputError(
            'networks must be a mapping such as {"north": w1, "south": w2}, or a list of weights.'
        )
    keyed: Any = networks if isinstance(networks, Mapping) else dict(enumerate(networks))
    weights = stacked(keyed, check_choice("style", style, STYLES))
    if weights.metadata.caution:  # of the scaling alone, the fit will warn
        warn(weights.metadata.caution, InputWarning)
    # A W, with two lists for each unit, would take longer to build than a fit takes.
    listw = WSP(csr_matrix(weights.matrix), id_order=weights.labels.tolist())
    listw.spdep_style = style or (None if weights.caution else "raw")
    return with_metadata(listw, weights)
