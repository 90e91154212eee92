"""RCV1, from the files that scikit-learn also fetches. Its own loader caches them as pickles."""

import numpy as np
from scipy import sparse

from adaprox.core.errors import InputError
from adaprox.data.files import open_binary
from adaprox.data.public.download import RemoteFile, fetch
from adaprox.data.records import Indicators

WORDS = 47_236
_SHA256 = {
    5976057: "5468f656d0ba7a83afc7ad44841cf9a53048a5c083eedc005dcdb5cc768924ae",
    5976069: "ed40f7e418d10484091b059703eeb95ae3199fe042891dcec4be6696b9968374",
    5976066: "87700668ae45d45d5ca1ef6ae9bd81ab0f5ec88cc95dcef9ae7838f727a13aa6",
    5976063: "48143ac703cbe33299f7ae9f4995db49a258690f60e5debbff8995c34841c7f5",
    5976060: "dfcb0d658311481523c6e6ca0c3f5a3e1d3d12cde5d7a8ce629a9006ec7dbb39",
    5976048: "2a98e5e5d8b770bded93afc8930d88299474317fe14181aee1466cc754d0d1c1",
}
_NAMES = [
    "lyrl2004_vectors_train.dat.gz",
    *(f"lyrl2004_vectors_test_pt{part}.dat.gz" for part in range(4)),
    "rcv1v2.topics.qrels.gz",
]
FILES = [
    RemoteFile(f"rcv1/{name}", f"https://ndownloader.figshare.com/files/{number}", f"sha256:{sha}")
    for name, (number, sha) in zip(_NAMES, _SHA256.items(), strict=True)
]


def read_rcv1() -> tuple[sparse.csr_array, Indicators]:
    """The documents' TF-IDF vectors and their topics."""
    from sklearn.datasets import load_svmlight_file

    parts, documents = [], []
    members: dict[str, list[int]] = {}
    for path in map(fetch, FILES):
        try:
            with open_binary(path) as file:
                if "vectors" in path.name:  # LIBSVM lines, with a document's number as the label
                    part, numbers = load_svmlight_file(
                        file, n_features=WORDS, dtype=np.float32, zero_based=False
                    )
                    parts.append(part)
                    documents.append(numbers)
                else:
                    for topic, document, _ in map(bytes.split, file):
                        members.setdefault(topic.decode(), []).append(int(document))
        except ValueError as error:
            raise InputError(f"{path}: not a usable file of RCV1: {error}") from None
    names, order = tuple(sorted(members)), np.concatenate(documents)
    topics = np.stack([np.isin(order, members[name]) for name in names], axis=1)
    return sparse.csr_array(sparse.vstack(parts)), Indicators(names, topics, "rcv1")
