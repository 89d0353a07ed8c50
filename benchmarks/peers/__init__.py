"""The same problems, written without tbjax as a careful modeller would write them."""
