"""An atlas's table of nodes: read it, find its columns, and join it to the data's nodes."""

from pcovr_gpu.io.nodes.columns import NodeTable, node_table
from pcovr_gpu.io.nodes.joining import NODE_NOTE, Nodes, join_nodes
