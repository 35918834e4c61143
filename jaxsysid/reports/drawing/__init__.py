"""Each function here draws into a figure that it is given, so that a report needs no pyplot."""
