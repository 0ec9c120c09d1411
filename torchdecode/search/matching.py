def search_and_judge(search, space, tolerance, batch, wishes):
    return search(batch, wishes)
