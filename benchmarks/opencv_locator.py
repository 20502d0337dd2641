"""OpenCV peer: find every rotated (not scaled) copy of a template in a grey scene.

find(scene, template, min_score, max_count) -> (n, 4) array of x, y, angle, score, best first.
x, y: the template's centre ((w-1)/2, (h-1)/2) in scene pixels (centres at integers, y down).
angle: radians in [-pi, pi), counter-clockwise as displayed. score: zero-mean normalized
cross-correlation (ZNCC) at full resolution. Images are 2-D uint8; the border is replicated.
"""

import cv2
import numpy as np

_G = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).astype(float)  # angle, row, column
_I, _J = np.triu_indices(3)
_W = 0.03 ** abs(_G).sum(0)  # a quadratic through the 3x3x3 grid, weighted towards its middle
_FIT = np.linalg.pinv((np.vstack([np.ones(27), _G, _G[_I] * _G[_J]]) * _W).T) * _W


def _cut(image, x, y, a, w, h):
    """The w x h window centred on (x, y) and rotated by a, and its window-to-image matrix."""
    c, s, u, v = np.cos(a), np.sin(a), (w - 1) / 2, (h - 1) / 2
    m = np.array([[c, s, x - c * u - s * v], [-s, c, y + s * u - c * v]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(image, m, (w, h), flags=flags, borderMode=cv2.BORDER_REPLICATE), m


def _sweep(scene, t, floor):
    """Local ZNCC peaks over all angles. One rotated scene serves four quarter turns of t."""
    (H, W), (h, w), out = scene.shape, t.shape, []
    n = int(np.ceil(np.pi / 2 / np.arctan(2 / max(h, w))))
    for a in np.arange(n) * np.pi / 2 / n:
        c, s, pad = np.cos(a), np.sin(a), min(h, w) // 2
        size = int(c * W + s * H) + pad + max(h, w) // 4, int(s * W + c * H) + pad + max(h, w) // 4
        rotated, m = _cut(scene, (W - 1) / 2, (H - 1) / 2, a, *np.maximum(size, max(h, w)).tolist())
        for q in range(4):
            tq = np.ascontiguousarray(np.rot90(t, q))
            r = cv2.matchTemplate(rotated, tq, cv2.TM_CCOEFF_NORMED)
            v, u = np.divmod(np.flatnonzero((r > floor) & (r == cv2.dilate(r, None))), r.shape[1])
            x, y = m @ [u + (tq.shape[1] - 1) / 2, v + (tq.shape[0] - 1) / 2, np.ones(len(u))]
            ok = (x >= 0) & (x <= W - 1) & (y >= 0) & (y <= H - 1)
            out.append(np.c_[x, y, np.full(len(x), a + q * np.pi / 2), r[v, u]][ok])
    return np.vstack(out), np.pi / 2 / n


def _refine(scene, t, poses, floor):
    """Climb each pose on a 3x3x3 grid (angle, y, x), then fit a quadratic to that grid."""
    (h, w), out = t.shape, []
    step, z = np.arctan(2 / max(h, w)), np.zeros((h, w + 2), np.float32)
    z[:, :w] = (t - t.mean()) / max(t.std() * t.size**0.5, 1e-6)
    z = z.ravel()[:-2]  # padded to the window's width: each shift is one contiguous dot product
    shifts = [i * (w + 2) + j for i in range(3) for j in range(3)]

    def scores(x, y, a):
        win = _cut(scene, x, y, a, w + 2, h + 2)[0]
        s1, s2 = (i[h:, w:] - i[:3, w:] - i[h:, :3] + i[:3, :3] for i in cv2.integral2(win))
        f = win.astype(np.float32).ravel()
        dots = np.array([f[k : k + z.size].dot(z) for k in shifts])
        return dots / np.sqrt(np.maximum(s2 - s1 * (s1 / t.size), t.size / 4)).ravel()

    for x, y, a, _ in poses:
        for _ in range(4):
            r = np.concatenate([scores(x, y, a + k * step) for k in (-1, 0, 1)])
            best, p, hess = r.argmax(), _FIT @ r, np.zeros((3, 3))
            hess[_I, _J] = p[4:]
            d, hess = _G[:, best], hess + hess.T
            if np.linalg.eigvalsh(hess)[-1] < -1e-9:
                e = -np.linalg.solve(hess, p[1:4])
                d = e if abs(e - d).max() <= 1 else d
            c, s = np.cos(a), np.sin(a)
            x, y, a = x + c * d[2] + s * d[1], y - s * d[2] + c * d[1], a + d[0] * step
            if abs(d).max() < 0.75 or r[best] < floor - 0.1:
                break
        out.append((x, y, a, max(r[best], scores(x, y, a)[4]) if r[best] > floor - 0.1 else -1))
    out = np.reshape(out, (-1, 4))
    return out[out[:, 3] >= floor]


def _thin(p, radius, angle, count, margin):
    """Best first; drop a pose near a better one if it has its angle or scores `margin` less."""
    p, out = p[np.argsort(-p[:, 3])], []
    while len(p) and len(out) < count:
        out.append(b := p[0])
        same = abs((p[:, 2] - b[2] + np.pi) % (2 * np.pi) - np.pi) <= angle
        near = np.hypot(p[:, 0] - b[0], p[:, 1] - b[1]) <= radius
        p = p[~(near & (same | (p[:, 3] < b[3] - margin)))]
    return np.reshape(out, (-1, 4))


def find(scene, template, min_score=0.7, max_count=100, max_overlap=0.7, top_area=100):
    """max_overlap: shared area over box area. top_area: least template pixels at the top level."""
    scenes, ts = [scene], [template]
    while ts[-1].size >= 4 * top_area and min(ts[-1].shape) >= 14:
        scenes.append(cv2.pyrDown(scenes[-1]))
        h, w = ts[-1].shape  # resample so that the template's centre stays its centre
        blurred = cv2.GaussianBlur(ts[-1], (5, 5), 0)
        m = np.array([[2, 0, (w - 1) / 2 - (w // 2 - 1)], [0, 2, (h - 1) / 2 - (h // 2 - 1)]])
        ts.append(
            cv2.warpAffine(
                blurred, m, (w // 2, h // 2), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            )
        )
    top, (h, w) = len(ts) - 1, template.shape
    p, step = _sweep(scenes[top], ts[top], min_score - 0.2)
    p = _thin(p, 2, 2.5 * step, 4 * max_count + 20, 0.15)
    for level in range(max(top - 1, 0), -1, -1):
        p[:, :2] *= 2 if top else 1
        p = _refine(scenes[level], ts[level], p, min_score - 0.1 * (level > 0))
        p = _thin(p, min(ts[level].shape) / 8, step, len(p), 0.05)
    out, boxes = [], []
    for x, y, a, score in p:  # rotated non-maximum suppression
        box = ((float(x), float(y)), (w, h), -float(np.degrees(a)))
        cuts = (cv2.rotatedRectangleIntersection(box, b)[1] for b in boxes)
        if all(
            c is None or cv2.contourArea(cv2.convexHull(c)) <= max_overlap * w * h for c in cuts
        ):
            boxes.append(box)
            out.append((x, y, (a + np.pi) % (2 * np.pi) - np.pi, score))
    return np.reshape(out[:max_count], (-1, 4))
